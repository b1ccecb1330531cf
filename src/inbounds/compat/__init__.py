"""What only an older format needs. It is turned into today's form as a file is opened."""
