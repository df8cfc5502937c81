"""What an average or a total is taken over."""
