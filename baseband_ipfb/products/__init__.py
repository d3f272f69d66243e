"""What is written from channels: detected power, its means, gain control and visibilities."""
