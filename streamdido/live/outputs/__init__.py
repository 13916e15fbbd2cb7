"""Predictions on their way to other systems: HL7, FHIR and Kafka."""
