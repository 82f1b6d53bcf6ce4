"""What a user gives to steer a registration: landmarks and labels."""
