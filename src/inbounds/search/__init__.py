"""The search for verified designs: one loop, and a goal for each verb."""
