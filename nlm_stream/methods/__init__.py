"""The methods, one module each, and the model that holds a fitted one."""
