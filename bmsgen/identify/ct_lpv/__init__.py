"""The method `ct-lpv`: one RC branch that follows SOC, identified in continuous time."""
