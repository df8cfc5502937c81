"""From dates to one coordinate, and their time zones."""
