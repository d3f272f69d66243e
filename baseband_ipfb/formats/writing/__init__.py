"""What the formats' encoders share."""
