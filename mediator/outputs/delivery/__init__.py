"""Taking a cursor to a peer: dialling, sessions, acknowledgement and the resend window."""
