"""What is estimated: functions of a model's parameters, from the user's words."""
