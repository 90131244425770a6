import jaxuq as uq

uq.enable_x64()
