"""The methods of Liu and Davanloo Tajbakhsh, and those that they are compared to."""
