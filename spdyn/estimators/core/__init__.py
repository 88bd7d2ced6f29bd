"""What all estimators share: the problem, the likelihood, its information, impacts and tests."""
