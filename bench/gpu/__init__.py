"""What measures and checks GPU code, mostly with no GPU."""
