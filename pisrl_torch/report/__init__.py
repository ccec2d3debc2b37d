"""Pictures and pages made from the results of training."""
