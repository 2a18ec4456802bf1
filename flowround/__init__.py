"""flowround: the command line, the client library and reports."""
