"""Pictures of scenes and of what filters did to them. `bandmorph.plot` is the public face."""
