"""The places and times to predict at, and the labels of results."""
