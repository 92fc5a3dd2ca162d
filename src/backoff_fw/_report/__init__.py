"""Reports: a result as one HTML page. matplotlib and Jinja are loaded only from here."""
