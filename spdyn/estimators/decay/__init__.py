"""The spatial lag model with estimated distance decay."""
