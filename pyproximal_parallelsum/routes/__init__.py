"""The methods among which ``solve`` chooses, and how it finds which one a problem suits."""
