"""References, models and series that several test files share."""
