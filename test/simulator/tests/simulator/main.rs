mod algorithms;
mod driver;
mod expressions;
mod faults;
mod instructions;
mod loading;
mod support;
mod tensor_cores;
