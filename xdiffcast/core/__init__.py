"""What all forecasters share. Plain arrays only."""
