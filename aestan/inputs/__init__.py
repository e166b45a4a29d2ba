"""Reading the user's data and checking it against the program."""
