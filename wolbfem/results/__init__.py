"""What a run leaves: its summary in numbers and in words, its files and its pictures."""
