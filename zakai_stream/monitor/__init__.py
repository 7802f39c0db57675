"""What reads the results of filters, and never their particles."""
