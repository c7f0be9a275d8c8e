"""Published life tables and improvement scales."""
