"""What the variance and the second-order correction need of determinants."""
