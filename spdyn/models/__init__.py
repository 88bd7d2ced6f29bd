"""The model classes: they check options, build a design, call an estimator and wrap its result."""
