"""What a change in a regressor does to the outcome."""
