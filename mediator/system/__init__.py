"""What several stages need of the machine: its clock, threads, sockets and faults."""
