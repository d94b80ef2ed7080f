"""Sources of evidence. Each returns a finding, and knows no other source."""
