"""What an attacker of a table may do beside a ball: whole numbers and categories."""
