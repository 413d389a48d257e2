"""From a user's callbacks to the scaled model that the strategies see."""
