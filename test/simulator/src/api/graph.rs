//! Graphs that are captured from one stream.

use std::ffi::c_uint;

use super::state::{State, invalid_handle, with_context, with_stream};
use super::work::{Task, Work};
use super::{Handle, Out, give};
use crate::error::{Error, Result, Status};
use crate::log::Event;

pub struct Graph {
    tasks: Vec<Task>,
    is_instantiated: bool,
}

#[unsafe(no_mangle)]
extern "C" fn cuStreamBeginCapture_v2(stream: Handle, _mode: c_uint) -> Status {
    with_stream(stream, |state| match &mut state.stream(stream)?.captured {
        captured @ None if stream > 1 => {
            *captured = Some(Vec::new());
            Ok(())
        }
        _ => Err(Error::new(Status::StreamCaptureUnsupported, "this stream cannot start a capture")),
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuStreamEndCapture(stream: Handle, graph: Out<'_, Handle>) -> Status {
    with_stream(stream, |state| {
        let tasks = state.stream(stream)?.captured.take().ok_or_else(|| invalid_handle("capture"))?;
        give(graph, add(state, Graph { tasks, is_instantiated: false }))
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuGraphInstantiateWithFlags(instance: Out<'_, Handle>, graph: Handle, _flags: u64) -> Status {
    with_context(|state| {
        let tasks = tasks_of(state, graph, false)?;
        give(instance, add(state, Graph { tasks, is_instantiated: true }))?;
        state.record(Event::MakeGraph)
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuGraphLaunch(instance: Handle, stream: Handle) -> Status {
    with_stream(stream, |state| {
        state.run_later(stream, |state| state.record(Event::LaunchGraph))?;
        tasks_of(state, instance, true)?.into_iter().try_for_each(|task| state.queue(stream, Work::Run(task)))
    })
}

#[unsafe(no_mangle)]
extern "C" fn cuGraphDestroy(graph: Handle) -> Status {
    with_context(|state| tasks_of(state, graph, false).map(|_| drop(state.context.graphs.remove(&graph))))
}

#[unsafe(no_mangle)]
extern "C" fn cuGraphExecDestroy(instance: Handle) -> Status {
    with_context(|state| {
        tasks_of(state, instance, true)?;
        state.context.graphs.remove(&instance);
        state.record(Event::FreeGraph)
    })
}

fn add(state: &mut State, graph: Graph) -> Handle {
    let handle = state.new_handle();
    state.context.graphs.insert(handle, graph);
    handle
}

fn tasks_of(state: &State, graph: Handle, is_instantiated: bool) -> Result<Vec<Task>> {
    let graph = state.context.graphs.get(&graph).filter(|graph| graph.is_instantiated == is_instantiated);
    graph.map(|graph| graph.tasks.clone()).ok_or_else(|| invalid_handle("graph"))
}
