"""The default models, and the choice among them by evidence."""
