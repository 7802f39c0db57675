"""What reads the results of filters, whatever their engine."""
