"""The expression language of study files."""
