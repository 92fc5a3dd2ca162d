"""From a study file to checked, typed settings."""
