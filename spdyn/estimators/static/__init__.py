"""Static panels with random effects, serial correlation or moment conditions."""
