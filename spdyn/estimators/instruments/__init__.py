"""Panel estimators on instruments from the regressors, which hold under serial correlation and common factors."""
