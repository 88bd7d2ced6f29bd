"""Tests, checks and warnings of one fit."""
