"""DTP/DIA (draft-avsolov-dtpdia-05)."""
