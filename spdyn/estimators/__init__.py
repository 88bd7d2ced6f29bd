"""The econometrics: arrays and linalg objects in, estimates out. Internal; no pandas."""
