"""Stage 6: refuse, drop or warn of values that are missing or not what they seem."""
