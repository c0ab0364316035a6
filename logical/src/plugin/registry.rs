//! Policies and collectors by name.

use std::sync::Arc;

use serde::Serialize;

use super::spec::{Spec, nearest};
use super::{Collector, Parameter, ParameterInfo, ParameterKind, Policy, SpecError};

/// What a plugin is told when it is built.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Context {
    /// The only randomness that it may use.
    pub seed: u64,
    /// The memory that its statistics may take. 64 MiB by default.
    pub statistics_bytes_max: u64,
}

impl Default for Context {
    fn default() -> Self {
        Self { seed: 0, statistics_bytes_max: 64 << 20 }
    }
}

/// A plugin as `loris policy list` shows it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct PluginInfo {
    /// What users call it.
    pub name: &'static str,
    /// One line on what it does.
    pub summary: &'static str,
    /// What it takes.
    pub parameters: Vec<ParameterInfo>,
}

type Build<T> = dyn Fn(&Setup<'_>) -> Result<Box<T>, SpecError> + Send + Sync;

/// A policy or a collector, ready to register: its description and how to build it.
pub struct Plugin<T: ?Sized> {
    info: PluginInfo,
    build: Arc<Build<T>>,
}

impl<T: ?Sized> Clone for Plugin<T> {
    fn clone(&self) -> Self {
        Self { info: self.info.clone(), build: Arc::clone(&self.build) }
    }
}

impl Plugin<dyn Policy> {
    /// A policy that `build` makes. It is also called merely to check a specification, so it
    /// should be cheap and have no other effect.
    pub fn policy<P: Policy + 'static>(
        name: &'static str,
        summary: &'static str,
        build: impl Fn(&Setup<'_>) -> Result<P, SpecError> + Send + Sync + 'static,
    ) -> Self {
        let info = PluginInfo { name, summary, parameters: Vec::new() };
        Self { info, build: Arc::new(move |setup| Ok(Box::new(build(setup)?))) }
    }
}

impl Plugin<dyn Collector> {
    /// A collector that `build` makes. Its parameters are written among those of the policy that uses it.
    pub fn collector<C: Collector + 'static>(
        name: &'static str,
        summary: &'static str,
        build: impl Fn(&Setup<'_>) -> Result<C, SpecError> + Send + Sync + 'static,
    ) -> Self {
        let info = PluginInfo { name, summary, parameters: Vec::new() };
        Self { info, build: Arc::new(move |setup| Ok(Box::new(build(setup)?))) }
    }
}

impl<T: ?Sized> Plugin<T> {
    /// Declares a parameter. Declared again, it takes the later default.
    #[must_use]
    pub fn with<V>(mut self, parameter: &Parameter<V>) -> Self {
        self.info.parameters.retain(|declared| declared.name != parameter.info.name);
        self.info.parameters.push(parameter.info);
        self
    }
}

/// What a plugin is built from: the values of its parameters, and its [`Context`].
pub struct Setup<'a> {
    registry: &'a Registry,
    spec: &'a Spec<'a>,
    declared: &'a [ParameterInfo],
    context: &'a Context,
}

impl Setup<'_> {
    /// The seed and the memory budget.
    pub fn context(&self) -> &Context {
        self.context
    }

    /// The value that the specification gives `parameter`, or else the default that it was declared with.
    pub fn get<T>(&self, parameter: &Parameter<T>) -> Result<T, SpecError> {
        let declared = self.declared.iter().find(|info| info.name == parameter.info.name);
        let info = declared.unwrap_or(&parameter.info);
        let text = self.spec.value(info.name).unwrap_or(info.default);
        (parameter.parse)(text).ok_or_else(|| bad_value(info, text))
    }

    /// Whether the specification names `parameter`.
    pub fn is_given<T>(&self, parameter: &Parameter<T>) -> bool {
        self.spec.value(parameter.info.name).is_some()
    }

    /// Builds the collector called `name`, with `statistics_bytes_max` out of the policy's budget.
    pub fn collector(&self, name: &str, statistics_bytes_max: u64) -> Result<Box<dyn Collector>, SpecError> {
        let context = Context { statistics_bytes_max, ..self.context.clone() };
        (self.registry.find_collector(name)?.build)(&Setup { context: &context, ..*self })
    }
}

fn bad_value(info: &ParameterInfo, text: &str) -> SpecError {
    SpecError::BadValue { name: info.name, value: text.to_owned(), expected: info.kind }
}

/// The plugins that a binary has.
#[derive(Clone, Default)]
pub struct Registry {
    policies: Vec<Plugin<dyn Policy>>,
    collectors: Vec<Plugin<dyn Collector>>,
}

impl std::fmt::Debug for Registry {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter
            .debug_list()
            .entries(self.policies().chain(self.collectors()).map(|info| info.name))
            .finish()
    }
}

impl Registry {
    /// Adds a policy, in place of any of the same name.
    pub fn add_policy(&mut self, plugin: Plugin<dyn Policy>) -> &mut Self {
        self.policies.retain(|known| known.info.name != plugin.info.name);
        self.policies.push(plugin);
        self
    }

    /// Adds a collector, in place of any of the same name.
    pub fn add_collector(&mut self, plugin: Plugin<dyn Collector>) -> &mut Self {
        self.collectors.retain(|known| known.info.name != plugin.info.name);
        self.collectors.push(plugin);
        self
    }

    /// The policies, in the order of their registration.
    pub fn policies(&self) -> impl Iterator<Item = &PluginInfo> {
        self.policies.iter().map(|plugin| &plugin.info)
    }

    /// The collectors, in the order of their registration.
    pub fn collectors(&self) -> impl Iterator<Item = &PluginInfo> {
        self.collectors.iter().map(|plugin| &plugin.info)
    }

    /// Builds the policy that `spec` names: `NAME` or `NAME:key=value,key=value`.
    pub fn build(&self, spec: &str, context: &Context) -> Result<Box<dyn Policy>, SpecError> {
        let spec = Spec::parse(spec)?;
        let plugin = find(&self.policies, spec.name)
            .map_err(|nearest| SpecError::UnknownPolicy { name: spec.name.to_owned(), nearest })?;
        let mut declared = plugin.info.parameters.clone();
        for info in plugin.info.parameters.iter().filter(|info| info.kind == ParameterKind::Collector) {
            let collector = self.find_collector(spec.value(info.name).unwrap_or(info.default))?;
            declared.extend(&collector.info.parameters);
        }
        for &(key, value) in &spec.pairs {
            let Some(info) = declared.iter().find(|info| info.name == key) else {
                let nearest = nearest(key, declared.iter().map(|info| info.name));
                let (policy, name) = (spec.name.to_owned(), key.to_owned());
                return Err(SpecError::UnknownParameter { policy, name, nearest });
            };
            if !info.kind.accepts(value) {
                return Err(bad_value(info, value));
            }
        }
        (plugin.build)(&Setup { registry: self, spec: &spec, declared: &declared, context })
    }

    /// Says what is wrong with `spec`, if anything.
    pub fn check(&self, spec: &str) -> Result<(), SpecError> {
        self.build(spec, &Context::default()).map(drop)
    }

    fn find_collector(&self, name: &str) -> Result<&Plugin<dyn Collector>, SpecError> {
        find(&self.collectors, name)
            .map_err(|nearest| SpecError::UnknownCollector { name: name.to_owned(), nearest })
    }
}

/// The plugin called `name`, or else the nearest name.
fn find<'a, T: ?Sized>(plugins: &'a [Plugin<T>], name: &str) -> Result<&'a Plugin<T>, Option<String>> {
    let found = plugins.iter().find(|plugin| plugin.info.name == name);
    found.ok_or_else(|| nearest(name, plugins.iter().map(|plugin| plugin.info.name)))
}
