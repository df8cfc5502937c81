"""Columns of any container, read as numbers, dates, categories or limits."""
