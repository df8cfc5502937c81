"""What is wrong with a table that can be read: repeats and outliers."""
