"""What to tell an operator whose meters have never been heard."""

NOTHING_YET = (
    "if meters are sending, see where to: tcpdump -ni any udp. Unchanged Contiki motes send to "
    "[::ffff]:40001, [fd00::]:1111 or [aaaa::1]:9995; that needs a listener on the port, and "
    "the address on this machine. The manual has a page for each, in docs/firmware"
)
