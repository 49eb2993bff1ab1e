"""Published tables and improvement scales, and the futures that they make."""
