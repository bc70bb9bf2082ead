"""What several stages need of the machine: its clock and its threads."""
