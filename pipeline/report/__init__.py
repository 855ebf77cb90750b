"""Tables, figures and report.html, all rebuilt from the run folders."""
