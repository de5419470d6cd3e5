"""What only the reproduction of the paper needs: its contours, correction terms and Taylor scheme."""
