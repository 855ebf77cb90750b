"""Ways to get the clients' updates to the server, one family a file."""
