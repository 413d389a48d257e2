"""Tests of whether a trial point will do."""
