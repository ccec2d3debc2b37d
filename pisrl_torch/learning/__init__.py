"""What all learners share. They turn episodes into policies, and know no engine."""
