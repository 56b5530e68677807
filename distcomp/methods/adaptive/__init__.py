"""The adaptive mini-batch loop for networks and other large models of a user's own."""
