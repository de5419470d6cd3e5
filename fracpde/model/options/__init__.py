"""How a problem is run: the tables [time], [method] and [output]."""
