"""What a filter bank is and what it loses: window, quantizer, priors, error model."""
