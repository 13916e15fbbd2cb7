"""HL7 v2 messages, and saved logs of them."""
